-- BIT on and either side of byte boundaries, also as a key and in MyISAM, which stores leftover bits apart. A right connector gives the same number, most significant byte first.
-- servers: mysql mariadb
CREATE TABLE flags (id INT PRIMARY KEY, b1 BIT(1), b2 BIT(2), b7 BIT(7), b8 BIT(8), b9 BIT(9), b16 BIT(16), b17 BIT(17), b33 BIT(33), b63 BIT(63), b64 BIT(64));
INSERT INTO flags VALUES (1,0,0,0,0,0,0,0,0,0,0),(2,1,1,1,1,1,1,1,1,1,1),
 (3,1,3,127,255,511,65535,131071,8589934591,9223372036854775807,18446744073709551615),
 (4,0,2,64,128,256,32768,65536,4294967296,4611686018427387904,9223372036854775808),
 (5,NULL,NULL,5,0x12,0x102,0x0102,0x10203,0x102030405,0x0102030405060708,0x0102030405060700);
CREATE TABLE flags_myisam LIKE flags;
ALTER TABLE flags_myisam ENGINE=MyISAM;
INSERT INTO flags_myisam SELECT * FROM flags;
CREATE TABLE keyed_flags (a BIT(1), b BIT(12), PRIMARY KEY (a,b));
INSERT INTO keyed_flags VALUES (0,0),(1,0),(0,256),(0,1);
DELETE FROM keyed_flags WHERE b = 256;
