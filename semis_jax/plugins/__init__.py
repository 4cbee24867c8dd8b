"""Entry points for other tools. They use the public interface only."""
