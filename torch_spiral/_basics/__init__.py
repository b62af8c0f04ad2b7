"""What every layer uses: vectors and their scalars, places in them, and checks of arguments."""
