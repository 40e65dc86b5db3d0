"""What each convex loss needs besides its compiled kernel."""
