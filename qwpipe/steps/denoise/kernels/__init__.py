"""The methods of `denoise`, for arrays in memory."""
