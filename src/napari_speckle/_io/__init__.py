"""Reading stacks from files of many formats, and saving images as OME-TIFF."""

from .atomic import atomic_write, check_output
from .axes import AmbiguousAxis, choose_frame_axis
from .header import read_record
from .read import Stack, read_stack
from .save import Description, save_image
