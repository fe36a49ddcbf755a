"""The paper's backup where states cannot be listed: search on simulators, and learned values."""
