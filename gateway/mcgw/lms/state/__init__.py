"""What the LMS knows, as every process holds it in memory."""
