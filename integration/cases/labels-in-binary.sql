-- ENUM and SET in the binary character set, a label longer than 250 bytes, and an empty SET member. A right connector gives the labels that SELECT shows.
-- servers: mysql mariadb
SET NAMES utf8mb4;
SET @create = CONCAT('CREATE TABLE tag (id INT PRIMARY KEY, e ENUM(''a'',''b'') CHARACTER SET binary, s SET(''x'',''y'') CHARACTER SET binary, ',
 'lengthy ENUM(''a'',''', REPEAT('€', 200), '''), gap SET('''',''p'',''q''))');
PREPARE statement FROM @create;
EXECUTE statement;
INSERT INTO tag VALUES (1,'a','x,y',2,0),(2,'b','',1,1),(3,NULL,'y',NULL,3),(4,NULL,NULL,NULL,7),(5,NULL,NULL,NULL,6);
