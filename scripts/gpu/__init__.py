"""What a generation costs on a GPU, from XLA's own compiler. h100.txtpb is from XLA's device descriptions."""
