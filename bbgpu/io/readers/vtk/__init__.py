"""VTK's formats."""
