"""Problems as linear algebra: their unknowns, their matrices, and the checked inverse."""
