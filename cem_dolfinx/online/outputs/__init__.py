"""What users read: solutions, budgets, Darcy velocities and the paper's correctors."""
