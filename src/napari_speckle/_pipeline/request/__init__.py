"""What a run is asked to do: its settings, its files, and the plan that follows from them."""
