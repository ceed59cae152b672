"""Branch and bound over linear and semidefinite relaxations, with a proof for the exact checker."""
