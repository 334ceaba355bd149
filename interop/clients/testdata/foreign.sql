CREATE EXTENSION postgres_fdw;
CREATE SERVER ingestd FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host :'host', port :'port', dbname 'shop');
CREATE USER MAPPING FOR CURRENT_USER SERVER ingestd OPTIONS (user 'ann', password :'password');
CREATE SCHEMA remote;
IMPORT FOREIGN SCHEMA public FROM SERVER ingestd INTO remote;
