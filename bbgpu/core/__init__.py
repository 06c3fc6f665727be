"""What every layer uses: caching, atomic files, progress, checks of arguments, type aliases."""
