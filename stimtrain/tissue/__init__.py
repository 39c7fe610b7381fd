"""What is trained: the Tissue protocol, the simulators and the electrodes."""
