"""Streets of homes, simulated minute by minute and read as utilities' smart meters read them."""
