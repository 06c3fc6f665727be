"""The modes of a waveguide's cross-section."""
