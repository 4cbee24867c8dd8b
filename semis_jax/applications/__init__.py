"""Layer 6: applications, which use the public interface only."""
