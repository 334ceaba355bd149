\dt
\dt+ kind*
\d
\di
\di+ *status
\d+ inventory.*
\d products
\du
\df version
\dT
\dv inventory.*
\dx
\dO+ C*
\dd
\dX
\dp orders
\d+ orders_pkey
\d orders
\d+ public.kinds
\d by_status
\d "it's ""odd""; --"
\d missing
\dn
\l
\set text 'x''); DELETE FROM orders; -- \\ é'
INSERT INTO "it's ""odd""; --" VALUES (:'text') RETURNING *;
BEGIN;
INSERT INTO orders (id, total) VALUES (1, 120.5);
SELECT * FROM orders;
SELECT 'é', nope FROM orders;
COMMIT;
SELECT amount FROM inventory.stock;
\echo version :VERSION_NAME
