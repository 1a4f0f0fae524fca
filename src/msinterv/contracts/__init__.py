"""What a plugin's author reads: the model, each kind of plugin, and their registry."""
