"""Long routines as short parts and loops."""
