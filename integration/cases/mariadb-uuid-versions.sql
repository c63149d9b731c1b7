-- UUIDs of every version and variant. MariaDB stores some with their groups reversed, depending on both. A right connector gives the text that SELECT prints.
-- servers: mariadb
-- MariaDB refuses a few combinations; without strict mode they become NULL.
SET SESSION sql_mode = '';
CREATE TABLE ident (id INT PRIMARY KEY, u UUID);
INSERT INTO ident WITH RECURSIVE r(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM r WHERE i < 255)
 SELECT i, CONCAT('01234567-89ab-', HEX(i DIV 16), 'cde-', HEX(i MOD 16), 'f01-23456789ab00') FROM r;
INSERT INTO ident VALUES (256, UUID()), (257, '00000000-0000-1000-8000-000000000000'), (258, '00000001-0000-0000-0000-000000000000');
