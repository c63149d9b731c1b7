-- UNIQUE keys too long for a B-tree add hidden DB_ROW_HASH columns to the log, and a user may have a column of such a name. A right connector leaves out the hidden ones and keeps the user's.
-- servers: mariadb
CREATE TABLE page (id INT PRIMARY KEY, url TEXT, body BLOB, n BIGINT UNSIGNED, UNIQUE (url), UNIQUE (body, n));
INSERT INTO page VALUES (1,'a','x',18446744073709551615),(2,'b',NULL,2),(3,NULL,'z',3);
UPDATE page SET url = 'c' WHERE id = 2;
DELETE FROM page WHERE id = 3;
CREATE TABLE lookalike (id INT PRIMARY KEY, url TEXT, DB_ROW_HASH_1 BIGINT UNSIGNED, UNIQUE (url));
INSERT INTO lookalike VALUES (1,'a',7);
CREATE TABLE only_hash (url TEXT NOT NULL, n INT, UNIQUE (url));
INSERT INTO only_hash VALUES ('a',1),('b',2);
UPDATE only_hash SET n = 3 WHERE url = 'b';
CREATE TABLE versioned_page (id INT PRIMARY KEY, url TEXT, UNIQUE (url)) WITH SYSTEM VERSIONING;
INSERT INTO versioned_page VALUES (1,'a'),(2,'b');
UPDATE versioned_page SET url = 'c' WHERE id = 1;
DELETE FROM versioned_page WHERE id = 2;
