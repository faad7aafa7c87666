"""An augmented Lagrangian on X = R R', with trust-region Newton steps on a manifold."""
