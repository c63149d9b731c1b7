-- COMPRESSED columns holding empty, short (stored plain) and long values, raw and zlib-wrapped, at the width where the length prefix grows. A right connector inflates each and converts it by the column's character set.
-- servers: mariadb
SET NAMES utf8mb4;
CREATE TABLE packed (id INT PRIMARY KEY, v254 VARCHAR(254) COMPRESSED CHARACTER SET latin1, v255 VARCHAR(255) COMPRESSED CHARACTER SET latin1,
 u VARCHAR(2000) COMPRESSED, vb VARBINARY(500) COMPRESSED, tiny TINYTEXT COMPRESSED, t TEXT COMPRESSED CHARACTER SET cp1251, b LONGBLOB COMPRESSED, plain VARCHAR(9) CHARACTER SET greek);
INSERT INTO packed VALUES (1,'','','','','','','',''), (2,'é','€','🌲',X'00','a','ж',X'0000','Ω'), (3,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL),
 (4,REPEAT('é',254),REPEAT('€',255),REPEAT('🌲',2000),REPEAT(X'00',500),REPEAT('a',200),REPEAT('ж',60000),REPEAT(X'C0FFEE',100000),'Ω');
SET SESSION column_compression_zlib_wrap = ON;
INSERT INTO packed SELECT 5, CONCAT('a', LEFT(v254, 253)), CONCAT('a', LEFT(v255, 254)), REPEAT('ß', 999), REPEAT('z', 400), tiny, CONCAT(t, 'я'), CONCAT(b, 'z'), plain FROM packed WHERE id = 4;
UPDATE packed SET t = REPEAT('ю', 300) WHERE id = 2;
