-- Strings at the widths where the length prefix changes size, of width zero, and with trailing blanks and NULs. A right connector sizes each prefix by the column's width in bytes.
-- servers: mysql mariadb
SET NAMES utf8mb4;
CREATE TABLE word (id INT PRIMARY KEY, c0 CHAR(0), v0 VARCHAR(0), b0 BINARY(0), c63 CHAR(63), c64 CHAR(64), c128 CHAR(128), c255 CHAR(255),
 c85 CHAR(85) CHARACTER SET utf8mb3, c86 CHAR(86) CHARACTER SET utf8mb3, v255 VARCHAR(255) CHARACTER SET latin1, v256 VARCHAR(256) CHARACTER SET latin1,
 tt TINYTEXT, t TEXT, mt MEDIUMTEXT, lt LONGTEXT, tb TINYBLOB, mb MEDIUMBLOB) DEFAULT CHARSET=utf8mb4;
INSERT INTO word VALUES
 (1,'','','',REPEAT('🌲',63),REPEAT('🌲',64),REPEAT('🌲',128),REPEAT('🌲',255),REPEAT('€',85),REPEAT('€',86),REPEAT('é',255),REPEAT('é',256),
  REPEAT('a',255),REPEAT('b',65535),REPEAT('c',65536),REPEAT('d',70000),REPEAT(X'FF',255),REPEAT(X'00',65536)),
 (2,NULL,NULL,NULL,'a ','a\t','a\0',' ','\0 ',' \0','a ','\0',' ','a\0b','\n','',X'20',X'');
UPDATE word SET c64 = 'changed' WHERE id = 1;
