"""One model of how the plant differs from the user's, with its margin and its probing rule."""
