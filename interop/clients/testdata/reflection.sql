SELECT table_schema, table_name, table_type, is_insertable_into FROM information_schema.tables
WHERE table_schema IN ('public', 'inventory') ORDER BY 1, 2

SELECT table_schema, table_name, column_name, ordinal_position, is_nullable, data_type, character_maximum_length,
  character_octet_length, numeric_precision, numeric_precision_radix, numeric_scale, datetime_precision, udt_schema,
  udt_name, dtd_identifier, is_identity, is_generated, is_updatable, column_default IS NULL
FROM information_schema.columns WHERE table_schema IN ('public', 'inventory') ORDER BY 1, 2, 4

SELECT constraint_name, table_name, column_name, ordinal_position FROM information_schema.key_column_usage
WHERE table_schema = 'public' ORDER BY 1, 4

SELECT constraint_name, table_name, column_name FROM information_schema.constraint_column_usage
WHERE table_schema = 'public' ORDER BY 1, 3

SELECT attrelid::regclass::text, attnum, attname, atttypid, format_type(atttypid, atttypmod), atttypmod, attlen, attbyval,
  attalign, attstorage, attndims, attcollation, attnotnull, atthasdef, attgenerated
FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
WHERE relnamespace = 'public'::regnamespace AND relkind = 'r' AND attnum > 0 ORDER BY 1, 2

SELECT relname, relkind, relnatts, relchecks, relhasindex, relreplident FROM pg_class
WHERE relnamespace = 'public'::regnamespace ORDER BY 1

SELECT pg_get_indexdef(indexrelid), indkey, indcollation, indoption, indisunique, indisprimary
FROM pg_index JOIN pg_class c ON c.oid = indrelid WHERE relnamespace = 'public'::regnamespace ORDER BY 1

SELECT conname, contype, conkey, conrelid::regclass, conindid::regclass FROM pg_constraint
WHERE connamespace = 'public'::regnamespace ORDER BY 1

SELECT t.oid, typname, format_type(t.oid, NULL), typlen, typbyval, typtype, typcategory, typispreferred, typelem, typarray,
  typinput, typoutput, typreceive, typsend, typalign, typstorage, typcollation
FROM pg_type t WHERE t.oid IN (SELECT atttypid FROM pg_attribute WHERE attrelid IN ('kinds'::regclass, 'products'::regclass) AND attnum > 0)
ORDER BY 1

SELECT pg_size_pretty(n::bigint) FROM (VALUES (0), (10239), (10240), (-10752), (10485247), (10485248), (9223372036854775807)) v(n)
