"""What varies over the field of a microscope: the place of each colour, and the light."""
