"""What is made of draws: files, diagnostics, latent paths and forecasts."""
