"""Second-order models: their first-order form, their supports, and their projection on mode shapes."""
