"""Test doubles for devices. None of this runs on a GPU."""
