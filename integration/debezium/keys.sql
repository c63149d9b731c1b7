-- Keys of many types, and the values whose JSON text could be spelt in more than one way.
CREATE TABLE numbers (
  a BIGINT UNSIGNED AUTO_INCREMENT, b TINYINT, c SMALLINT UNSIGNED, d INT UNSIGNED, e DECIMAL(9,2), f DOUBLE, g FLOAT,
  h BIT(1), i BIT(10), j YEAR, note CHAR(3), PRIMARY KEY (a, j, b, c, d, e, f, g, h, i)
);
CREATE TABLE times (a DATE, b TIME(3), c DATETIME, d DATETIME(6), e TIMESTAMP(3) NOT NULL, PRIMARY KEY (a, b, c, d, e));
CREATE TABLE labels (a ENUM('x','y'), b SET('x','y'), c BINARY(3), d VARBINARY(9), PRIMARY KEY (a, b, c, d));
CREATE TABLE texts (word VARCHAR(60) COLLATE utf8mb4_bin PRIMARY KEY, again TEXT);
CREATE TABLE `odd-names` (`my id` INT PRIMARY KEY, `1st` INT, `grüß` INT, `a-b` INT, `q"x` INT, `a.c` INT);
CREATE TABLE spellings (id INT AUTO_INCREMENT PRIMARY KEY, d DOUBLE, f FLOAT, small DECIMAL(30,8), whole DECIMAL(10,0));
CREATE TABLE keyless (a INT);
-- Two equal bytes, since Debezium's snapshot has those of a BIT key in the opposite order to its stream.
INSERT INTO numbers VALUES (5000000000, -1, 65535, 4294967295, -1.25, 1e7, 1.5, 1, b'1000000010', 2024, 'old');
INSERT INTO times VALUES ('2024-02-29', '01:02:03.5', '2024-02-29 12:34:56', '1969-12-31 23:59:59.5', '2024-02-29 12:00:00.123');
INSERT INTO labels VALUES ('y', 'x,y', X'01', X'fbff');
INSERT INTO texts VALUES ('copied 🙂', '');
-- stream
UPDATE numbers SET note = 'new';
UPDATE numbers SET e = 0, f = 1e-4, i = b'1000000011';
UPDATE times SET a = '1969-12-31';
UPDATE labels SET b = '', d = '';
INSERT INTO texts (word) VALUES ('🙂é€/"\\<>&'''), (CONVERT(X'62000108090a0b0c0d1b1f7fc280e280a8e280a9efbfbf' USING utf8mb4));
UPDATE texts SET again = word;
UPDATE texts SET word = CONCAT(word, '!');
INSERT INTO `odd-names` VALUES (1, 2, 3, 4, 5, 6);
UPDATE `odd-names` SET `my id` = 2;
INSERT INTO spellings (d, f, small, whole) VALUES (1e-4, 1e-4, 0, 0), (1e7, 1e7, 0.0000001, 100), (1e21, 1e21, 0.000001, -1),
  (0.001, 0.001, -0.00000012, 128), (9999999, 9999999, 1234567890123456789012.5, -128), (1, 1.1, 1, -129),
  (12345678.9, 3.4e38, NULL, NULL), (-0e0, 0, NULL, NULL), (1.7976931348623157e308, -1.5e-10, NULL, NULL);
INSERT INTO keyless VALUES (1);
DELETE FROM keyless;
ALTER TABLE texts ADD COLUMN added INT;
INSERT INTO texts VALUES ('altered', NULL, 1);
