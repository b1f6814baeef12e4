"""What a fit returns. Nothing here knows a particular model."""
