-- FLOAT and DOUBLE at their largest, smallest and least precise, and with a declared scale. A right connector passes on the stored bits.
-- servers: mysql mariadb
CREATE TABLE sample (id INT PRIMARY KEY, f FLOAT, d DOUBLE, fs FLOAT(7,3), ds DOUBLE(20,5), wide FLOAT(30));
INSERT INTO sample VALUES (1,3.402823466e38,1.7976931348623157e308,9999.5,123456789012.5,0.1),
 (2,-3.402823466e38,-1.7976931348623157e308,-0.125,-0.03125,-0.1),(3,1.175494351e-38,2.2250738585072014e-308,0,0,1e300),
 (4,1e-45,5e-324,NULL,NULL,NULL),(5,0.1,0.1,1.5,1.5,16777217),(6,16777217,9007199254740993,0,0,0);
