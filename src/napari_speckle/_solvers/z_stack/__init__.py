"""The estimators of a z-stack whose planes were recorded one after the other."""
