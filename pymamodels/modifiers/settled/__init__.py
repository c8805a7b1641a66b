"""What learns the plant from points at which it has come to rest."""
