"""Formats that list a surface's faces."""
