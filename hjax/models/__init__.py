"""What an MDP is. Each kind owns its memory layout and its fast kernels."""
