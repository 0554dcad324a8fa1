"""What every folder needs: errors, warnings, checks, settings, limits and progress."""

from .coded_warnings import CodedWarning, notify
from .errors import SpeckleError, check_count, check_number, check_positive
from .steps import Steps, finish, part_of, relay
