"""What controllers plan with: plans, their roll-out and loss, and the descent that improves them."""
