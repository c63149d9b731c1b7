-- A table without a key, holding equal rows, one of them all NULL. A right connector gives one record for each row that changed.
-- servers: mysql mariadb
CREATE TABLE note (n INT, t TEXT, p POINT);
INSERT INTO note VALUES (1,'same',POINT(1,1)),(1,'same',POINT(1,1)),(1,'same',POINT(1,1)),(NULL,NULL,NULL),(NULL,NULL,NULL);
DELETE FROM note WHERE n = 1 LIMIT 1;
UPDATE note SET t = 'other' WHERE n = 1 LIMIT 1;
DELETE FROM note WHERE n IS NULL LIMIT 1;
