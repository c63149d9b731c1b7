-- One statement that writes several tables, through a trigger and through a join, and a partitioned table whose rows move. A right connector reads each row by its own table's map.
-- servers: mysql mariadb
CREATE TABLE item (id INT PRIMARY KEY, n INT);
CREATE TABLE audit (id INT PRIMARY KEY, what VARCHAR(20));
CREATE TABLE sharded (id INT PRIMARY KEY, n BIGINT) PARTITION BY HASH (id) PARTITIONS 3;
CREATE TRIGGER item_audit AFTER INSERT ON item FOR EACH ROW INSERT INTO audit VALUES (NEW.id, CONCAT('added ', NEW.n));
INSERT INTO item VALUES (1,10),(2,20),(3,30);
INSERT INTO sharded SELECT * FROM item;
UPDATE item JOIN audit USING (id) SET n = n + 1, what = 'joined' WHERE id < 3;
DELETE item, sharded FROM item JOIN sharded USING (id) WHERE id = 2;
UPDATE sharded SET id = id + 10;
