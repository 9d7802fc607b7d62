"""What a thread infers from the shared simulations: fits, Hessians, steps and samples."""
