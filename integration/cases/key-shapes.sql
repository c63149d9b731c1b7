-- Keys of several columns out of table order, on a prefix, standing in as a UNIQUE key, changed only in case, and shifted along by one statement. A right connector leaves one live record for each row.
-- servers: mysql mariadb
SET NAMES utf8mb4;
CREATE TABLE reversed (a INT, v INT, b VARCHAR(9), c DECIMAL(5,2), PRIMARY KEY (c,b,a));
INSERT INTO reversed VALUES (1,0,'x',1.5),(2,0,'x',1.5),(1,0,'y',-1.5);
UPDATE reversed SET b = 'X' WHERE a = 2;
UPDATE reversed SET v = 1;
CREATE TABLE prefixed (t TEXT, n INT, PRIMARY KEY (t(3),n));
INSERT INTO prefixed VALUES ('abcdef',1),('abd',1);
UPDATE prefixed SET t = 'abcxyz' WHERE t = 'abcdef';
CREATE TABLE promoted (v INT, code CHAR(3) NOT NULL UNIQUE);
INSERT INTO promoted VALUES (1,'a'),(1,'b');
REPLACE INTO promoted VALUES (2,'a');
CREATE TABLE shifted (id INT PRIMARY KEY, v INT);
INSERT INTO shifted VALUES (1,1),(2,2),(3,3);
UPDATE shifted SET id = id + 1 ORDER BY id DESC;
