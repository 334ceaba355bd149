INSERT INTO products VALUES
  (1, 'kettle', 29.99, '{kitchen,steel}', '{"watts": 2000}', '2026-01-31 08:00Z'),
  (2, 'mug', 4.50, '{kitchen}', '{"ml": 300}', '2026-02-01 08:00Z'),
  (3, 'lamp', 15.00, NULL, NULL, NULL)
