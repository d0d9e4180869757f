"""Matrices that the solver reads in pieces, whatever their storage."""
