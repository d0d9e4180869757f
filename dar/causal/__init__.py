"""The effect of one treatment, and how far it could be overturned."""
