"""The error that a user's mistake raises, and how messages name a setting."""

import re

# A message names a setting as Python spells it, between backticks: `pixel_nm`, `method='kld'`.
# The command line and the widgets put their own words in its place. The groups are the name and
# the value. Only one that stands apart matches, so that a file's name in quotes is left alone.
NAMED_SETTING = re.compile(r"(?<=[ (])`([a-z_]+)(?:='?([\w-]+)'?)?`(?=[ ,;:)]|\.(?!\w)|$)")


class SpeckleError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""
