"""Bridges to other libraries, which are imported on use."""
