-- DATETIME and TIMESTAMP at every precision, whose fractions are stored in units of 10 ms, 100 us or 1 us, and YEAR at its ends. A right connector scales each fraction by its own column's unit.
-- servers: mysql mariadb
SET SESSION time_zone = '+00:00';
CREATE TABLE tick (id INT AUTO_INCREMENT PRIMARY KEY, y YEAR,
 d0 DATETIME, d1 DATETIME(1), d2 DATETIME(2), d3 DATETIME(3), d4 DATETIME(4), d5 DATETIME(5), d6 DATETIME(6),
 s0 TIMESTAMP NULL, s1 TIMESTAMP(1) NULL, s2 TIMESTAMP(2) NULL, s3 TIMESTAMP(3) NULL, s4 TIMESTAMP(4) NULL, s5 TIMESTAMP(5) NULL, s6 TIMESTAMP(6) NULL);
INSERT INTO tick (y, d6) VALUES (0,'1970-01-01 00:00:01'),(1901,'2000-02-29 23:59:59.123412'),(2155,'2038-01-19 03:14:06.999999'),
 (1970,'2001-09-09 01:46:40.000001'),(2000,'2024-12-31 23:59:59.010203');
UPDATE tick SET d0 = d6, d1 = d6, d2 = d6, d3 = d6, d4 = d6, d5 = d6, s0 = d6, s1 = d6, s2 = d6, s3 = d6, s4 = d6, s5 = d6, s6 = d6;
