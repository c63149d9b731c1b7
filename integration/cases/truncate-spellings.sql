-- TRUNCATE is logged as text, however it was typed. A right connector finds the table in each spelling, and is not misled by a comment or a temporary table.
-- servers: mysql mariadb
SET NAMES utf8mb4;
CREATE TABLE a (id INT PRIMARY KEY);
CREATE TABLE `b``ü` LIKE a;
CREATE TABLE c LIKE a;
CREATE TABLE d LIKE a;
CREATE TABLE é LIKE a;
CREATE TABLE kept LIKE a;
INSERT INTO a VALUES (1); INSERT INTO `b``ü` VALUES (1); INSERT INTO c VALUES (1); INSERT INTO d VALUES (1); INSERT INTO é VALUES (1); INSERT INTO kept VALUES (1);
truncate a;
TRUNCATE
	TABLE`b``ü`;
SET @truncate = CONCAT('/* TRUNCATE kept */ TRUNCATE -- kept\n TABLE ', DATABASE(), ' . c # kept');
PREPARE statement FROM @truncate;
EXECUTE statement;
SET SESSION sql_mode = 'ANSI_QUOTES';
TRUNCATE TABLE "d";
SET SESSION sql_mode = DEFAULT;
SET NAMES latin1;
SET @truncate = CONCAT('TRUNCATE ', _latin1 X'E9');
PREPARE statement FROM @truncate;
EXECUTE statement;
SET NAMES utf8mb4;
CREATE TEMPORARY TABLE kept (id INT);
TRUNCATE kept;
DROP TEMPORARY TABLE kept;
INSERT INTO a VALUES (2);
