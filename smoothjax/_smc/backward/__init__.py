"""The backward pass: at each step, the mode of the state given the particles and the next step's estimate."""
