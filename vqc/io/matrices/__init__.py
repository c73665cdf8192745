"""Covariance matrices, in each format."""

from vqc.io.matrices.files import read_matrix as read_matrix, write_matrix as write_matrix
