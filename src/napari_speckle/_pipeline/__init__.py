"""One stack in, one result out."""
