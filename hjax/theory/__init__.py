"""What can be proved about values and iterations."""
