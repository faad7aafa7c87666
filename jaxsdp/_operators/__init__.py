"""The linear map A, and its part of the Schur matrix for each kind of block."""
