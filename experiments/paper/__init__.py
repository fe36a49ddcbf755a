"""The paper's figures, and their extensions on the same grids."""
