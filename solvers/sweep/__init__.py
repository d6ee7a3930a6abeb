"""The forward-backward sweep. It shares nothing with the transcription, so it can check it."""
