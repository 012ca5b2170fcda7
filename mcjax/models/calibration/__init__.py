"""Problems with known answers, hard and ordinary, on which the stated error is checked."""
